"""What ties regions and strata together: totals, contacts, commuting, travel, ageing and triggers."""
