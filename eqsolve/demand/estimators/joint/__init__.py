"""GMM with further moments: those of firms' costs, and those of surveys."""
