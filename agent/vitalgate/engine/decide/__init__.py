"""From readings and requests to decisions, with policies' state, timers and alarms."""
