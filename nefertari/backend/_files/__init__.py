"""Keeps the files of FileFields. Only an app that has such a field imports it."""
