"""The soapxr command."""
