"""The mitigate transform, which joins the steps."""
