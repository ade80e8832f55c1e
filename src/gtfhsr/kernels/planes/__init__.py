"""Kernels for band planes, as files hold them."""
