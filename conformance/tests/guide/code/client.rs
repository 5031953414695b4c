async fn place_order(client: &ash_client::Client, api: &str) -> Result<String, ash_client::Error> {
    let request = client.http().post(format!("{api}/api/orders")).bearer_auth("demo");
    match client.send(request.json(&serde_json::json!({ "amount": 5 }))).await {
        Ok(response) => Ok(response.text().await?),
        Err(error) if error.may_have_run() => Ok("The order may have been placed.".into()),
        Err(error) => Err(error),
    }
}
