"""Where pixels lie: reference systems, control points and per-pixel coordinates."""
