"""Built-in features that are added to an app as any add-on could be."""
