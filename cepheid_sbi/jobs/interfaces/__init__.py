"""Our simulator and our posterior, in the forms that other libraries take."""
