"""What runs on a host while `fab` talks to it. It is sent with each connection, so it needs no installing.

These modules import only the standard library and each other, by their full names. What an unchanged
redeploy does not need is imported where it is used, since every connection pays for it.
"""
