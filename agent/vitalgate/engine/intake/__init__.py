"""From a device's frames to blocks of samples on the gateway's clock."""
