"""What GDAL does not do for a TIFF: its orientation, its pages, where its tiles lie, and packing it as a COG."""
