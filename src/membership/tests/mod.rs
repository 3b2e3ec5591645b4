mod algebra;
mod host;
mod router;
mod tables;
