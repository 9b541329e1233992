"""Fuzzing of soapxr's own parsers. Each input must give a result or a SoapError, quickly."""
