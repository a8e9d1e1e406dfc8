"""What every kind of worker needs: a device, and the service's options."""
