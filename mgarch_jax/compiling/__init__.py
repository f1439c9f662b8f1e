"""Compiling programs, running them, and keeping what was compiled between processes."""
