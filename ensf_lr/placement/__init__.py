"""Tables of observations placed on a model's grid."""
