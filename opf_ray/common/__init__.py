"""What every other package needs: errors, options, folders, progress."""
