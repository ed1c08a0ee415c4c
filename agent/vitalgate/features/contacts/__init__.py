"""What lets a contact answer from a phone, and the test alarm. See docs/alarms.md."""
