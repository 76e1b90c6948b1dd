"""What runs on a host while `fab` talks to it. It is sent with each connection, so it needs no installing.

These modules import only the standard library and each other, by their full names.
"""
