"""What the readers of products share: archives, metadata, images and masks."""
