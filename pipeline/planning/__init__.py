"""Before any sample is taken: bounds, the choice of a scheme, forecasts and calibration."""
