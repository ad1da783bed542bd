"""Turns a mesh file into `Elements`, with the library that knows its format.

They run in a process of their own, `program.py`, and import nothing from outside this folder. The
libraries have global state that a script may be using, print, and can crash on a damaged file.
"""
