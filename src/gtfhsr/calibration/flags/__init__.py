"""The one place that decides what each pixel is: measured, missing, fill or changed."""
