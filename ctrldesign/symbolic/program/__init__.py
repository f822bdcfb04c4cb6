"""Algorithms with real loops over one work space, written once for Python and for C."""
