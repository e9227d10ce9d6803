"""What every service needs: settings, the token, limits, errors, metrics, logs and a server."""
