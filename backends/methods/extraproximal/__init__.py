"""The extraproximal method of Vasiliev, Artemyeva and Antipin."""
