# Stands in for a site's build.
build:
	sleep 3
