"""The SDTM and ADaM tables of CDISC, which clinical trials use."""
