"""Arrays, labels, teachers and models, in the forms that people have them."""
