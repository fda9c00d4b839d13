"""The labelled data model: binned axes, alignment, rebinning and hist conversion."""
