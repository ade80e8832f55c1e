"""The networks of ZSL and SURE. These modules import PyTorch, so they are loaded only when one runs."""
