"""Users' files as they were saved: text, tables, GIS layers and rasters. Nothing here knows a mesh."""
