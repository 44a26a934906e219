"""Jinja templates, for a stream's `template` and for the values of its `headers`.

This package, and Jinja with it, is imported only when a config has a template.

`read.py` compiles a template and explains its errors. Jinja's sandbox keeps a template away from
Python's internals, but it does not limit time or memory, so `sandbox.py` charges each operation to
a meter. `values.py` writes values as text and as JSON, and has the two filters for times.
"""
