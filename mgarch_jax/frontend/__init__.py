"""The front door: labelled data in, labelled results out."""
