"""The readers, each of which turns one format of mesh file into `Elements`.

The readers run in a process of their own, `program.py`, and import nothing of relaxed_hdg from
outside this folder. The reason is that the libraries for these formats print, can crash on a
damaged file, and have global state that a user's script may be using.
"""
