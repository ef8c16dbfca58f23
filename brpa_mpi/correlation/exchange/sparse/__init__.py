"""The exchange of an insulator on any geometry, by pairs of nearby clusters of sites."""
