"""Tables and figures. They read a finished sweep, and estimate nothing."""
