"""From a PEST control file to a study."""
