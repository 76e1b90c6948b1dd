"""The service under packet loss and under load, and what it costs, beside the first release."""
