"""FHIR Bulk Data exports."""
