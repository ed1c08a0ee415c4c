"""A gateway's side of the fleet. It is imported only where `[hub]` is configured."""
