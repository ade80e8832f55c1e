"""Kernels that form and pack band planes, as files hold them."""
