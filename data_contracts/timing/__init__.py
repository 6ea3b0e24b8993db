"""From the stamps in a file to frames on the reporting grid."""
