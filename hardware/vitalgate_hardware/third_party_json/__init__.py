"""What the sources of other programs' JSON share. None of it is signed, so none proves anything."""
