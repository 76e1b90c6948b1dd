"""Printed boards: their patterns, and finding them in images."""
