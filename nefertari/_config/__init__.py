"""What happens while an app is configured and started."""
