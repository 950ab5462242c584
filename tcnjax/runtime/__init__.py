"""Compiling the core's functions, and running them on devices and hosts."""
