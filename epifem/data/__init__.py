"""Values and case counts that come from places, tables and rasters, and how each lands on a domain."""
