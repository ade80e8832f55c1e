"""What a TIFF holds that GDAL does not give: its orientation, its pages, and where its tiles lie."""
