mod chains;
mod feed;
mod replies;
mod requests;
