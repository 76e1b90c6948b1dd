"""The service on other people's logs, written as an ordinary run."""
