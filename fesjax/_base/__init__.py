"""What every layer needs: statuses, input checks, and numerical building blocks."""
