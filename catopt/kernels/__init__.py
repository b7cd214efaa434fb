"""Compiled inner loops. They release the GIL, and know nothing of frames or files."""
