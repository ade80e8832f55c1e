"""What the report needs of a fused scene."""
