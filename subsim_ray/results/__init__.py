"""What a run is worth: results, diagnoses, plots, reports and exports."""
