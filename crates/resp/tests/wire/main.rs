mod feed;
mod replies;
mod requests;
