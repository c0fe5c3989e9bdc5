"""What passes to the outputs: the report types, alarms and JSON Lines."""
