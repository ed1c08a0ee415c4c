"""Triage: the detector that judges each casualty, its forms, and the policy that ranks them."""
