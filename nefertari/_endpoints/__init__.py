"""Code that services and view actions share: options, validation and output shapes."""
